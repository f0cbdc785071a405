package greeting

var Text = "Hello, world"
