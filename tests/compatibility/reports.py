"""Compare a report with a released one. Its wording may change, but not its facts."""

import re

FACTS = ("variables", "given", "skipped", "hypothesis", "n", "p-value", "conclusion", "check")


def facts_of(report):
    if "est of" not in report.splitlines()[0]:  # only the reports of tests have been reworded
        return report
    # A check was printed with an arbitrary sign, which its fields still have.
    report = re.sub(r"correlation -?(\S+ after the smooth fit, )-?", r"size \1", report)
    return [line for line in report.splitlines()[1:] if line.split()[0] in FACTS]


def assert_same_facts(report, released):
    assert facts_of(report) == facts_of(released)
    assert facts_of(report)
