package httpapi

import "strings"

// RouteParams gives the query parameters of each "METHOD path" in the routes table.
func RouteParams() map[string][]string {
	params := map[string][]string{}
	for _, rt := range routes {
		params[rt.method+" "+rt.path] = strings.Fields(rt.params)
	}
	return params
}
