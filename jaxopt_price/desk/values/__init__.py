"""The results of each row of a book: prices, Greeks, implied vols and advice on exercise."""
