"""The parts of the page. Each file's `section` yields its `parts`, or none without its subject.

`page.py` lists them in their order.
"""
