// Calls Track, and prints each typed getter's value and the sidecar's reason: getters SIDECAR_URL USER
package main

import (
	"context"
	"encoding/json"
	"os"

	"github.com/open-feature/go-sdk-contrib/providers/ofrep"
	"github.com/open-feature/go-sdk/openfeature"
)

func seen[T any](details openfeature.GenericEvaluationDetails[T], _ error) []any {
	return []any{details.Value, details.FlagMetadata["reason"]}
}

func main() {
	openfeature.SetProviderAndWait(ofrep.NewProvider(os.Args[1], ofrep.WithTimeout(0)))
	flags, ctx := openfeature.NewDefaultClient(), context.Background()
	user := openfeature.NewEvaluationContext(os.Args[2], map[string]any{
		"app": map[string]any{"build": 7}, "tags": []string{"beta"},
	})
	flags.Track(ctx, "purchase", user, openfeature.NewTrackingEventDetails(1))
	json.NewEncoder(os.Stdout).Encode(map[string]any{
		"boolean": seen(flags.BooleanValueDetails(ctx, "boolean", true, user)),
		"integer": seen(flags.IntValueDetails(ctx, "integer", -1, user)),
		"float":   seen(flags.FloatValueDetails(ctx, "float", -1, user)),
		"object":  seen(flags.ObjectValueDetails(ctx, "object", nil, user)),
	})
	openfeature.Shutdown()
}
