"""Low-rank models of half-overlapping patches, fitted sixteen at a time in SIMD lanes.

- `fit`: the grid of patches. `group`: the model, and variational EM on sixteen patches.
- `traces`, `kalman`: the temporal factors. `footprints`, `posterior`: the spatial factors.
- `seeding`: a matched filter that proposes new components.
- `samples`, `images`: the sums over samples, and the image algebra, that those steps use.
"""
