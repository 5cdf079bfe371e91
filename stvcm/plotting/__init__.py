"""Drawing that every method shares. No statistics are computed here.

A map is made in three steps:

1. Choose what carries the colour, from `basemaps`: `Dots`, `Tiles`, `Areas` or a `Surface`. The
   last two take `outlines`: the user's polygons, or a `footprint` drawn round the places.
2. Put its values, and which of them are not significant, in a `maps.Layer` for each panel.
3. Give like layers to `maps.draw_maps`, which adds one scale from `colors`, its bar and a key.

`figures` has the panels, titles and curves.
"""
