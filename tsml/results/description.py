"""What a model says of itself in a summary."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Description:
    title: str
    facts: dict[str, str]  # lines above the table
    sections: dict[str, list[str]]  # the table's headings, with their parameters
    dropped: dict[str, int]  # rows that are not observations, by reason
    left_out: dict[str, str]  # columns, with the reason
    outcome: str = ""
    components: list[str] = field(default_factory=list)  # variances whose zero removes a part of the errors
