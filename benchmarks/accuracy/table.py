"""The verdicts against the labels. Each wrong one is named on stderr."""

import sys
from collections import Counter

from benchmarks.accuracy.case import Group
from benchmarks.accuracy.corpus import corpus
from benchmarks.accuracy.verdicts import life_cycle, quick_check
from benchmarks.bench import Row

# Shares to be caught by the daemon. The quick check reads too few pixels to be held to them.
TARGETS = {Group.CUT: 1, Group.LOST: 1, Group.UNDECODABLE: 1, Group.HOLE: 0.95}
FALSE_ALARMS = 0.01


def _is_right(label, verdict):
    return verdict.states == {"ok"} if label.group.is_honest else bool(verdict.states & {"suspect", "broken"})


def _count_right(labels, verdicts):
    return sum(_is_right(label, verdicts[label.folder]) for label in labels)


def _name_the_wrong(root, labels, judge, verdicts):
    for label in labels:
        if not _is_right(label, verdict := verdicts[label.folder]):
            mistake = "false alarm" if label.group.is_honest else "miss"
            kind = "; ".join(filter(None, (label.format, label.kind, label.detail)))
            print(f"{judge} {mistake}: {root / label.folder} ({kind}): {verdict}", file=sys.stderr)


def _measured(labels, by_check, by_daemon):
    return f"quick check {by_check} of {len(labels)}; daemon {by_daemon} of {len(labels)}"


def _caught(work, labels, quick, daemon, share=None):
    by_check, by_daemon = _count_right(labels, quick), _count_right(labels, daemon)
    measured = _measured(labels, by_check, by_daemon)
    if share is None:
        return Row(work, "", measured)
    return Row(work, f"the daemon catches {share:.0%}", measured, by_daemon >= share * len(labels))


def _false_alarms(work, labels, quick, daemon, share=None):
    alarms = [len(labels) - _count_right(labels, verdicts) for verdicts in (quick, daemon)]
    measured = _measured(labels, *alarms)
    if share is None:
        return Row(work, "", measured)
    return Row(work, f"at most {share:.0%} in either", measured, max(alarms) <= share * len(labels))


def _census(work, labels, at_least):
    formats = ", ".join(f"{count} {name}" for name, count in Counter(x.format for x in labels).most_common())
    return Row(work, f"at least {at_least}", f"{len(labels)}: {formats}", len(labels) >= at_least)


def accuracy(bench):
    root, labels = corpus(bench)
    damaged, honest = ([x for x in labels if x.group.is_honest == flag] for flag in (False, True))
    yield _census("Synthetic cases of damage", damaged, 300)
    yield _census("Honest cases", honest, 150)
    quick = quick_check(root)
    _name_the_wrong(root, labels, "quick check", quick)
    with life_cycle(bench, root) as daemon:
        _name_the_wrong(root, labels, "daemon", daemon)
        for group in Group:
            members = [label for label in labels if label.group == group]
            if group.is_honest:
                yield _false_alarms(f"False alarms: {group.lower()}", members, quick, daemon)
            else:
                yield _caught(group, members, quick, daemon, TARGETS.get(group))
        yield _caught("All damage", damaged, quick, daemon)
        yield _false_alarms("All false alarms", honest, quick, daemon, FALSE_ALARMS)


BENCHMARKS = [accuracy]
