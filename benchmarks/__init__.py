"""Speed (`make bench`) and the long statistical studies (`make evidence`)."""
