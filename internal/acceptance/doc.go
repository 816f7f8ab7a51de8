// Package acceptance has only tests: of the promises that every door must keep,
// made through the sockets of a real server with credentials turned on.
package acceptance
