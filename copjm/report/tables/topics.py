"""Everything that is tabulated about a summary, in reading order."""

from copjm.report.summary import Summary
from copjm.report.tables.analysis import analysis_topics
from copjm.report.tables.model import Topic
from copjm.report.tables.study import study_topics


def topics_of(summary: Summary) -> list[Topic]:
    """The overview comes first."""
    topics = study_topics(summary) if summary.is_study else analysis_topics(summary)
    return [topic for topic in topics if topic and (topic.tables or topic.notes)]
