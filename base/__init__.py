"""What knows no statistics: exceptions, limits, checked arrays and output."""
