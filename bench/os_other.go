//go:build !linux

package main

import (
	"errors"
	"os"
	"syscall"
)

var errNeedsLinux = errors.New("the benchmark reads /proc, so it runs only on Linux")

func dieWithParent() *syscall.SysProcAttr     { return nil }
func fdatasync(*os.File) error                { return errNeedsLinux }
func syncFilesystem(*os.File) error           { return errNeedsLinux }
func describeMachine(string) (machine, error) { return machine{}, errNeedsLinux }
