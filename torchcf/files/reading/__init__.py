"""From a file's variables to arrays with known axes.

`variables` finds each array, `links` lists the axis orders that it may have, `layout` keeps the orders that fit the
shapes, and `choice` takes one of those or refuses the file. The other modules each read one kind of thing.
"""
