"""Each plot, composed once as a `Figure`. matplotlib and R's graphics only render its layers."""
