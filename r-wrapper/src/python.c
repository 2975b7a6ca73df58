/* Run Python code in an interpreter that this process has already started, whether
   reticulate started it or it is the host. Looking the symbols up spares linking to Python. */
#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#define PSAPI_VERSION 2 /* in kernel32, so that nothing more is linked */
#include <windows.h>

#include <psapi.h>
#else
#define _GNU_SOURCE
#include <dlfcn.h>
#endif

#include <R_ext/Rdynload.h>
#include <Rinternals.h>

static void *find_symbol(const char *name) {
#ifdef _WIN32
    HMODULE modules[2048];
    DWORD size;
    if (!EnumProcessModules(GetCurrentProcess(), modules, sizeof modules, &size)) return NULL;
    if (size > sizeof modules) size = sizeof modules;
    for (DWORD i = 0; i < size / sizeof *modules; i++) {
        FARPROC symbol = GetProcAddress(modules[i], name);
        if (symbol) return (void *)symbol;
    }
    return NULL;
#else
    return dlsym(RTLD_DEFAULT, name);
#endif
}

static SEXP python_is_running(void) {
    int (*is_initialized)(void);
    *(void **)&is_initialized = find_symbol("Py_IsInitialized");
    return ScalarLogical(is_initialized && is_initialized());
}

static SEXP run_python(SEXP code) {
    int (*acquire)(void), (*run)(const char *);
    void (*release)(int);
    *(void **)&acquire = find_symbol("PyGILState_Ensure");
    *(void **)&run = find_symbol("PyRun_SimpleString");
    *(void **)&release = find_symbol("PyGILState_Release");
    if (!acquire || !run || !release) error("No Python interpreter is running.");

    const char *text = translateCharUTF8(STRING_ELT(code, 0));
    int state = acquire();
    int status = run(text);
    release(state);
    return ScalarLogical(status == 0);
}

void R_init_nmhsic(DllInfo *info) {
    static const R_CallMethodDef routines[] = {
        {"python_is_running", (DL_FUNC)&python_is_running, 0},
        {"run_python", (DL_FUNC)&run_python, 1},
        {NULL, NULL, 0}};
    R_registerRoutines(info, NULL, routines, NULL, NULL);
    R_useDynamicSymbols(info, FALSE);
}
