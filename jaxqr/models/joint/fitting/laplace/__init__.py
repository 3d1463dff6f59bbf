"""A first stage without a chain. docs/method/laplace.md states it. Start at `approximation`.

choice      which tables it can fit, and which it is given by default
blocks      the rows, in blocks of whole subjects that all have one shape
sharing     those blocks, shared out among processes, devices and cores
start       where the search starts
surface     the log posterior of the free vector, from the blocks
search      its mode
climbed     the effects of further factors, which that search climbs
curvature   the normal at that mode, and the checks
skew        what the normal misses of the SDs
draws       the effects, drawn given each draw from that normal
"""
