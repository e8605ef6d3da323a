// Verifies each line of standard input with one go-oidc verifier, and answers "ok" or the error.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"

	oidc "github.com/coreos/go-oidc"
)

func main() {
	ctx := context.Background()
	provider, err := oidc.NewProvider(ctx, os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	verifier := provider.Verifier(&oidc.Config{ClientID: "api"})
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if _, err := verifier.Verify(ctx, lines.Text()); err != nil {
			fmt.Printf("%q\n", err)
		} else {
			fmt.Println("ok")
		}
	}
}
