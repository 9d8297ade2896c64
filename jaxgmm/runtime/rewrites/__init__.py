"""Rewrites that make a program quicker to compile or to run. They change no result by more than rounding.

Only switch.py imports them, and with `JAXGMM_PLAIN=1` it does not. Start reading at order.py.
"""
