package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/server"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the server",
		Long: `Run the server until SIGTERM or SIGINT, then drain its connections.

Flags override ANNAL_* variables, which override the file. With no file named,
./annal.yaml is read if it exists. The console is at /console/ on the same port.`,
		Example: `  annal serve --data /var/lib/annal
  annal serve --cluster nats://a:4222,nats://b:4222,nats://c:4222`,
		Args: arguments(),
	}
	source := addConfigSource(cmd, "data", "listen", "insecure", "cluster.url", "log.level", "log.format")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := source.load()
		if err != nil {
			return err
		}
		logger, err := newLogger(cmd.ErrOrStderr(), cfg.Log)
		if err != nil {
			return err
		}
		if source.found {
			logger.Info("using the settings in ./" + defaultConfigFile)
		}
		for _, name := range config.UnknownEnv() {
			logger.Warn("ignoring an unknown environment variable", "name", name)
		}
		server.PaceCollector()
		for {
			// A start copies the log from another node, so a node that was cut off for long still recovers by itself.
			if again, err := serve(cmd.Context(), cfg, logger); !again {
				return err
			}
			logger.Info("starting again, to catch up from another node")
		}
	}
	return cmd
}

func newLogger(w io.Writer, cfg config.Log) (*slog.Logger, error) {
	var level slog.Level
	if err := level.UnmarshalText([]byte(cfg.Level)); err != nil {
		return nil, err
	}
	options := &slog.HandlerOptions{Level: level}
	if cfg.Format == "json" {
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return slog.New(slog.NewTextHandler(w, options)), nil
}

func serve(ctx context.Context, cfg config.Config, logger *slog.Logger) (again bool, err error) {
	srv, err := server.Start(ctx, cfg, logger)
	if err != nil {
		if ctx.Err() != nil && (errors.Is(err, ctx.Err()) || errors.Is(err, context.Cause(ctx))) {
			return false, nil // asked to stop while still recovering
		}
		return false, err
	}
	var failure error
	select {
	case <-ctx.Done():
	case failure = <-srv.Halted():
	case <-srv.Done():
		failure = errors.New("the server stopped serving by itself")
	}
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Duration(cfg.Timeouts.Shutdown))
	defer cancel()
	if err := srv.Shutdown(drain); err != nil {
		return false, errors.Join(failure, fmt.Errorf("shut down: %w", err))
	}
	return errors.Is(failure, broker.ErrBehind), failure
}
