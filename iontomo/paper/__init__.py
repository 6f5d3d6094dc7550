"""The results of Nigg et al., PRL 110, 060403 (2013), and a page that sets ours beside them."""
