"""Methods that minimise a cost: Morzfeld, Hodyss and Poterjoy (2018), and the review's 5.5."""
