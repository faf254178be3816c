// A shop that asks OpenFeature for the text of its pay button: go run . SIDECAR_URL PORT
package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/open-feature/go-sdk-contrib/providers/ofrep"
	"github.com/open-feature/go-sdk/openfeature"
)

func main() {
	sidecar, port := os.Args[1], os.Args[2]
	if err := openfeature.SetProviderAndWait(ofrep.NewProvider(sidecar)); err != nil {
		log.Fatal(err)
	}
	flags := openfeature.NewDefaultClient()
	events := http.Client{Timeout: 10 * time.Second}

	http.HandleFunc("GET /button", func(w http.ResponseWriter, r *http.Request) {
		basket, _ := strconv.ParseFloat(r.FormValue("basket"), 64)
		context := openfeature.NewEvaluationContext(r.FormValue("user"), map[string]any{
			"country": r.FormValue("country"),
			"staff":   r.FormValue("staff") == "true",
			"basket":  basket,
		})
		fmt.Fprint(w, flags.String(r.Context(), "pay-button", "Continue", context))
	})

	// flags.Track would send nothing.
	http.HandleFunc("POST /pay", func(w http.ResponseWriter, r *http.Request) {
		event, _ := json.Marshal(map[string]string{
			"type": "conversion", "metric": "purchase", "user": r.FormValue("user"), "id": r.FormValue("order"),
		})
		answer, err := events.Post(sidecar+"/v1/events", "application/json", bytes.NewReader(event))
		if err != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		answer.Body.Close()
		w.WriteHeader(answer.StatusCode)
	})

	log.Fatal(http.ListenAndServe("127.0.0.1:"+port, nil))
}
