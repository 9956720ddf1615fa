"""Studies whose truth is known: sampling designs, invented fjords and the classic experiment."""
