package main

import (
	"context"
	"fmt"
	"net"
	"strconv"

	"github.com/redis/go-redis/v9"
)

const (
	redisField     = "m"
	redisReadCount = 1000
)

var redisSystem = system{
	name: "redis", title: "Redis Streams, fsync", durable: true, tool: redisTool, setups: onlySetup(startRedis),
}

func startRedis(ctx context.Context, binary, dir string, _ workload) (*server, error) {
	addrs, err := freeAddrs(1)
	if err != nil {
		return nil, err
	}
	addr := addrs[0]
	p, err := startProcess(ctx, dir, nil, listening(addr), binary,
		"--bind", addr.IP.String(), "--port", strconv.Itoa(addr.Port), "--dir", dir,
		"--appendonly", "yes", "--appendfsync", "always",
		"--auto-aof-rewrite-percentage", "0", "--save", "")
	if err != nil {
		return nil, err
	}
	return &server{process: p, dial: func(ctx context.Context) (conn, error) { return dialRedis(ctx, addr) }}, nil
}

type redisConn struct{ client *redis.Client }

func dialRedis(ctx context.Context, addr *net.TCPAddr) (conn, error) {
	c := redisConn{redis.NewClient(&redis.Options{
		Addr:             addr.String(),
		Protocol:         2,  // RESP3 makes the client look for pushed messages around every reply
		PoolSize:         1,  // with the next line: exactly one connection
		PipelinePoolSize: -1, // pipelines use the main pool
		MaxRetries:       -1, // a retry could store a message twice
		ReadTimeout:      -1, // the trial has its own time limit
		ReadBufferSize:   128 << 10,
		WriteBufferSize:  128 << 10, // a whole pipeline leaves in one write
	})}
	if err := c.client.Ping(ctx).Err(); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func redisEntry(channel string, payload []byte) *redis.XAddArgs {
	return &redis.XAddArgs{Stream: channel, Values: []any{redisField, payload}}
}

func (c redisConn) publish(ctx context.Context, channel string, payload []byte) error {
	return c.client.XAdd(ctx, redisEntry(channel, payload)).Err()
}

func (c redisConn) publishAll(ctx context.Context, channel string, payloads [][]byte) error {
	pipeline := c.client.Pipeline()
	for _, payload := range payloads {
		pipeline.XAdd(ctx, redisEntry(channel, payload))
	}
	_, err := pipeline.Exec(ctx)
	return err
}

func (c redisConn) subscribe(ctx context.Context, r *reader) error { return c.replay(ctx, r) }

func (c redisConn) replay(ctx context.Context, r *reader) error {
	go func() {
		for after := "0"; ; {
			args := &redis.XReadArgs{Streams: []string{r.channel, after}, Count: redisReadCount, Block: 0} // 0 blocks for ever
			streams, err := c.client.XRead(ctx, args).Result()
			if err != nil {
				r.fail(fmt.Errorf("XREAD: %w", err))
				return
			}
			for _, entry := range streams[0].Messages {
				payload, _ := entry.Values[redisField].(string) // anything else fails the check
				if !accept(r, payload) {
					return
				}
				after = entry.ID
			}
		}
	}()
	return nil
}

func (c redisConn) close() { _ = c.client.Close() }
