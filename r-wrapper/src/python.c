/* Run Python code in an interpreter that this process has already started, whether
   reticulate started it or it is the host. Looking the symbols up spares linking to Python. */
#define _GNU_SOURCE
#include <dlfcn.h>

#include <R_ext/Rdynload.h>
#include <Rinternals.h>

static SEXP python_is_running(void) {
    int (*is_initialized)(void);
    *(void **)&is_initialized = dlsym(RTLD_DEFAULT, "Py_IsInitialized");
    return ScalarLogical(is_initialized && is_initialized());
}

static SEXP run_python(SEXP code) {
    int (*acquire)(void), (*run)(const char *);
    void (*release)(int);
    *(void **)&acquire = dlsym(RTLD_DEFAULT, "PyGILState_Ensure");
    *(void **)&run = dlsym(RTLD_DEFAULT, "PyRun_SimpleString");
    *(void **)&release = dlsym(RTLD_DEFAULT, "PyGILState_Release");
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
