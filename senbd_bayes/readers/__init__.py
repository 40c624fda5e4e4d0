"""People's files into checked counts and events.

A file becomes a grid of text (`files`, `cells`), in which the table is found (`layout`, `table`).
Its columns get their roles (`columns`) and its rows their periods (`times`), from which series are
built (`series`, `running_totals`). The public functions are in `counts` and `events`.
"""
