# An effect and noise for a panel; noise alone for a cross-section.
_value_: null
