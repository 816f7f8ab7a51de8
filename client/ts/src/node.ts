// The entry point under Node, whose version 20 has no WebSocket.
import { NodeSocket } from "./node-socket.js";
import { setFallbackSocket } from "./socket.js";

setFallbackSocket(NodeSocket);

export * from "./index.js";
