"""A second, independent implementation of the averaging rules (docs/reference/averaging.md), in NumPy.

Central uses it to verify and to reprocess the gateway's records. `site` reads the gateway's settings, with
the help of `units` and `formulas`. `blocks` unpacks a raw block into arrays. `traces` turns the arrays into
each channel's values and qualities, and asks `totalisers` for the rates of counters and `over_range` for the
readings above the range. `samples` joins the traces of one period, and `record_values` calculates the
period's statistics and compares them with the signed record. `parallel` distributes such work over the
processor's cores.

`tools/pack/script.py` joins these modules into the verifier's single file `check.py`. They must therefore
import nothing else from n2ogw, and every top-level name must be unique among them and `tools.pack.checker`.
"""
