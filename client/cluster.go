package client

import (
	"context"
	"time"
)

// ClusterStatus is a cluster as one node sees it.
type ClusterStatus struct {
	Node    string        `json:"node"`    // new at each start
	Ready   bool          `json:"ready"`   // false while it refuses writes
	Applied uint64        `json:"applied"` // the last message of the stream that it has applied
	Head    string        `json:"head"`    // of its log's hash chain
	Peers   []ClusterPeer `json:"peers"`
}

// ClusterPeer is another node, as of the last that was heard from it.
type ClusterPeer struct {
	Node    string    `json:"node"`
	Head    string    `json:"head"`
	HeardAt time.Time `json:"heard_at"`
}

// Cluster asks a node about its cluster. It is for admins. A single server answers not_found.
func (c *Client) Cluster(ctx context.Context) (status ClusterStatus, err error) {
	err = c.get(ctx, "/v1/cluster", nil, &status)
	return status, err
}
