"""The line that ends a run in which something was left out."""

from collections import Counter


def skip_summary(reasons, *, has_system_redis):
    """One line from the reason of each skipped test. It is empty if nothing was left out."""
    counts = Counter(reason.removeprefix("Skipped: ") for reason in reasons)
    sentences = []
    if counts:
        causes = "; ".join(f"{count} as {reason}" for reason, count in counts.most_common())
        sentences.append(f"Skipped {counts.total()}: {causes}.")
    if not has_system_redis:
        sentences.append("The embedded Valkey stood in for redis-server.")
    if sentences:
        sentences.append("`.ci/run` installs the tools and runs every test, given the data in ../shared.")
    return " ".join(sentences)
