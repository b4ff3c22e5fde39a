"""Functions of z that hold transforms of laws: their arithmetic, series and zeros."""
