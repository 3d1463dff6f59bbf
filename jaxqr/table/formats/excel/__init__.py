"""Excel workbooks. `xls`, and `xlsx` with `sheet_markup`, read a sheet's filled cells. `grid` makes rows of them."""
