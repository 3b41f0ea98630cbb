"""Read a log as people really save it.

The bytes become text (`_source`), and the text rows (`_delimited`, `_json_lines`). Their cells
become numbers (`_numbers`) and moments (`_dates`, `_time_zones`). `_requests` gathers those, and
`_read` puts it all together.
"""

from qbounds.traces._reading._read import read

__all__ = ["read"]
