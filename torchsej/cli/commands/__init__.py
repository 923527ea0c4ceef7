"""One module for each command. It parses its arguments, calls one public function and prints."""
