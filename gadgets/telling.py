"""Takes what `psstream.acquisition` has to tell into the scan's status and to its user."""

from collections.abc import Iterator

from psstream.acquisition.facts import Fact, Omitted, Remark
from psstream.pipeline import Notice, ScanReport


def tell(report: ScanReport, news: Fact | Omitted | Remark) -> Iterator[Notice]:
    """Record a finding or an omission, and yield any text that goes with it."""
    if isinstance(news, Omitted):
        report.tally(news.kind, news.reason)
    elif isinstance(news, Remark):
        yield Notice(news.level, news.text)
    else:
        description = report.snapshot().description
        earlier = description.get(news.topic)
        # Each series has its say, and a later one must not hide an earlier one's doubt.
        if not (earlier and earlier["doubt"]):
            report.update(description=description | {news.topic: news.as_json()})
        if news.remark and (news.remark.level == "warning" or not earlier or earlier["value"] != news.value):
            yield from tell(report, news.remark)
