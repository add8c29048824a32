"""How results are shown. It knows no analysis, and each part imports only those above it.

text.py        numbers and users' words, made fit for a reader, a file name, JSON or CSV
real_names.py  the members of groups, by the names that the user gave them
labels.py      the labels and units of a model's names
subjects.py    the model or table that a command ran on
typeset/       formulas as LaTeX and MathML
columns.py     a table's columns, declared once for every output
document.py    the one model of what a command shows and writes
timing.py      when each control runs
figures/       the plots, which load Matplotlib only when they draw
render/        a document in the terminal, a page, a notebook, LaTeX, plain text and files
"""
