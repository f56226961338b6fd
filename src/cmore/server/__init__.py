"""`cmore serve`: a study over HTTP, and a page for its operator. Needs the extra `serve`.

A request passes `delivery` and `guard`, is read by `bodies`, and is routed by `api` or `page` to
the `service`, which owns the study and the processes that do its slow work.
"""
