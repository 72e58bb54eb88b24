"""The one reader of numbers and tables, for programs' outputs and users' files.

`tables` reads a table of runs, `listings` one column from a solver's listing, and
`values` a single value. They share `text`, `streams`, `cells` and `numbers`.
"""
