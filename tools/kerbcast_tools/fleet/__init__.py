"""Looking after boxes from the office, through a broker: deploying, retiring and watching."""
