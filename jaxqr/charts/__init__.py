"""The drawing behind `jaxqr.plots` and the report. It knows a fit only as a `FitView`."""
