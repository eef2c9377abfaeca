"""Records a site's clock measurements, and raises alarms about them."""
