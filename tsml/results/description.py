"""What a model says of itself in a summary."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Description:
    title: str
    facts: dict[str, str]  # lines above the table
    sections: dict[str, list[str]]  # the table's headings, with their parameters
    dropped: dict[str, int]  # rows that are not observations, by reason
    left_out: dict[str, str]  # columns, with the reason
