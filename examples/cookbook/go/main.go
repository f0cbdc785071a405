package main

import (
	"fmt"

	"greet/greeting"
)

func main() {
	fmt.Println(greeting.Text)
}
