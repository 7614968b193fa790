"""Reads delimited text, such as CSV, whichever program wrote it.

A *field* is the text between two delimiters, and a *record* is one row of fields. A record is
usually one line, but a quoted field can hold line breaks. A *segment* is a run of whole records,
about 4 MB of them, which is parsed as one batch.

Take this gzipped file in Windows-1252, and a spec with the target `fare` and the environment
`zone`::

    Export of May
    zone;fare;day
    Zürich;1.234,5;13.05.2019
    Bern; "NA";14.05.2019

Its bytes become a typed batch in these steps, which `file` strings together:

1. `compression` recognises gzip by the first bytes, and gives a function that reads the text.
2. `encoding` turns that text into UTF-8. UTF-16, UTF-32 and an encoding that the spec names are
   converted as they are read. Windows-1252 is only found out, and converted, in step 6.
3. `dialect` works out from the file's beginning how it is written. It has `header` search for the
   line and the delimiter that give the spec's columns: here the second line and the semicolon.
4. `segments` cuts the text below the header into segments.
5. `quoting` rewrites each segment as it is cut, so that later steps know only one kind of quoting.
   Here it drops the space before `"NA"`.
6. `parsing` splits a segment into fields, and gives an Arrow column of strings for each column
   that the spec needs. From this step on, each segment can be on a thread of its own.
7. The `Converter` of `sources.columns` hands each column to a reader. `strings` reads numbers,
   booleans and times, so the fares become 1234.5 and null. `key_names` reads keys such as the
   zone. Both know how values are spelled from `numbers`, `dates` and `date_order`.

One field often cannot show how it is to be read: 1.234 may be above a thousand, and 03/04/2020 may
be in March. So before the pass begins, each reader *learns* from as many segments as it takes to
*settle* such questions. A question that is still open is a *doubt*. If the file never resolves it,
the scan stops and names the setting that would.

`records` holds what the steps on bytes share, and `fields` what the steps on strings share. Each
has an error that gives a position within a segment, which `file` turns into a line of the file.
The readers of step 7 also serve the strings in Parquet files, frames and Hive folder names.
"""
