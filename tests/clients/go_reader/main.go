// Reads each line of standard input, a token's payload in base64url, into a struct as a Go verifier does. It answers
// with the claims that the struct then holds.
package main

import (
	"bufio"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"reflect"
)

func main() {
	// The struct has a field for each name in the arguments. Go fills a field from any member that folds to its name.
	var fields []reflect.StructField
	for index, name := range os.Args[1:] {
		fields = append(fields, reflect.StructField{
			Name: fmt.Sprintf("Field%d", index),
			Type: reflect.TypeOf(json.RawMessage{}),
			Tag:  reflect.StructTag(fmt.Sprintf(`json:"%s,omitempty"`, name)),
		})
	}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		payload, err := base64.RawURLEncoding.DecodeString(lines.Text())
		if err != nil {
			log.Fatal(err)
		}
		claims := reflect.New(reflect.StructOf(fields)).Interface()
		if err := json.Unmarshal(payload, claims); err != nil {
			log.Fatal(err)
		}
		if err := json.NewEncoder(os.Stdout).Encode(claims); err != nil {
			log.Fatal(err)
		}
	}
}
