"""Reading and writing files.

The modules here are the entry points: `channels`, `results`, `designs`, `adapters`, `config` and `weights`. A channel
file passes through three folders:

1. `formats/` opens a file of any kind, and `arrays` lists its variables with their shapes.
2. `reading/` settles which variable holds which array, and which axis is which. `keys` lists what a file may hold.
3. `advice/` looks for signs that the user meant something else. It writes warnings, and never changes a reading.
"""
