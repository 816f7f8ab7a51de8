// A WebSocket client (RFC 6455) with just what Annal needs: no extensions, no subprotocols, and only binary sends.
import { createHash, randomBytes } from "node:crypto";
import http from "node:http";
import https from "node:https";
import type { Duplex } from "node:stream";
import type { Socket } from "./socket.js";
import { concat } from "./wire.js";

const acceptSuffix = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
const opcode = { continuation: 0, text: 1, binary: 2, close: 8, ping: 9, pong: 10 };
/** The server's largest message: one whole frame of its own protocol. */
const maxMessage = (10 << 20) + 9;
const closeTimeout = 1000;

export class NodeSocket implements Socket {
  binaryType = "arraybuffer";
  onopen: Socket["onopen"] = null;
  onmessage: Socket["onmessage"] = null;
  onerror: Socket["onerror"] = null;
  onclose: Socket["onclose"] = null;

  readonly #request: http.ClientRequest;
  #stream: Duplex | undefined;
  #closed = false;
  #unread: Buffer[] = [];
  #unreadLength = 0;
  /** How many unread bytes it takes to get any further. */
  #needed = 2;
  #fragments: Buffer[] = [];
  #fragmentsLength = 0;
  #isText = false;

  constructor(url: string) {
    const key = randomBytes(16).toString("base64");
    const headers = { Connection: "Upgrade", Upgrade: "websocket", "Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": key };
    this.#request = (url.startsWith("wss:") ? https : http).get(url.replace(/^ws/, "http"), { headers, agent: false });
    this.#request.on("error", (error: NodeJS.ErrnoException) => this.#fail(error.message || (error.code ?? "")));
    this.#request.on("response", (response) => this.#fail(`the answer was HTTP ${response.statusCode}, not a WebSocket`));
    this.#request.on("upgrade", (response, stream, head) => {
      this.#stream = stream.setNoDelay();
      stream.on("error", (error) => this.#fail(error.message));
      stream.on("close", () => this.#fail("the connection was cut"));
      stream.on("end", () => this.#fail("the connection was cut"));
      if (response.headers["sec-websocket-accept"] !== createHash("sha1").update(key + acceptSuffix).digest("base64")) {
        return this.#fail("the WebSocket handshake was answered wrongly");
      }
      this.onopen?.();
      this.#read(head);
      stream.on("data", (chunk: Buffer) => this.#read(chunk));
    });
  }

  get bufferedAmount(): number {
    return this.#stream?.writableLength ?? 0;
  }

  send(data: Uint8Array): void {
    this.#write(opcode.binary, data);
  }

  close(): void {
    if (this.#closed) return;
    this.#write(opcode.close, Uint8Array.of(1000 >> 8, 1000 & 0xff));
    this.#closed = true;
    const stream = this.#stream;
    if (!stream) return void this.#request.destroy();
    stream.end();
    setTimeout(() => stream.destroy(), closeTimeout).unref();
  }

  #fail(message: string): void {
    (this.#stream ?? this.#request).destroy();
    if (this.#closed) return;
    this.#closed = true;
    this.onerror?.({ message });
    this.onclose?.({ code: 1006, reason: "" });
  }

  #write(code: number, data: Uint8Array): void {
    if (this.#closed || !this.#stream) return;
    const extra = data.length < 126 ? 0 : data.length < 65536 ? 2 : 8;
    const frame = Buffer.alloc(6 + extra + data.length);
    frame[0] = 0x80 | code;
    frame[1] = 0x80 | (extra === 0 ? data.length : extra === 2 ? 126 : 127);
    if (extra === 2) frame.writeUInt16BE(data.length, 2);
    if (extra === 8) frame.writeBigUInt64BE(BigInt(data.length), 2);
    const mask = randomBytes(4);
    frame.set(mask, 2 + extra);
    for (let at = 0; at < data.length; at++) frame[6 + extra + at] = data[at]! ^ mask[at & 3]!;
    this.#stream.write(frame);
  }

  #read(chunk: Buffer): void {
    if (this.#closed) return;
    this.#unread.push(chunk);
    if ((this.#unreadLength += chunk.length) < this.#needed) return;
    let bytes = Buffer.concat(this.#unread);
    while (!this.#closed && bytes.length >= (this.#needed = 2)) {
      const short = bytes.readUInt8(1);
      if (short > 127) return this.#fail("the server sent a masked frame");
      const start = short < 126 ? 2 : short === 126 ? 4 : 10;
      if (bytes.length < (this.#needed = start)) break;
      const length = short < 126 ? short : short === 126 ? bytes.readUInt16BE(2) : Number(bytes.readBigUInt64BE(2));
      if (length > maxMessage) return this.#fail(`the server sent a frame of ${length} bytes`);
      if (bytes.length < (this.#needed = start + length)) break;
      this.#readFrame(bytes.readUInt8(0), bytes.subarray(start, start + length));
      bytes = bytes.subarray(start + length);
    }
    this.#unread = [bytes];
    this.#unreadLength = bytes.length;
  }

  #readFrame(first: number, body: Buffer): void {
    const code = first & 0x7f; // with the reserved bits, so that any of them makes it unknown
    if (code === opcode.ping) return this.#write(opcode.pong, body);
    if (code === opcode.pong) return;
    if (code === opcode.close) {
      this.close();
      return this.onclose?.({ code: body.length < 2 ? 1005 : body.readUInt16BE(0), reason: body.toString("utf8", 2) });
    }
    const continues = code === opcode.continuation;
    if (code > opcode.binary || continues !== this.#fragments.length > 0) return this.#fail(`the server sent an unexpected frame of type ${code}`);
    if (!continues) this.#isText = code === opcode.text;
    this.#fragments.push(body);
    if ((this.#fragmentsLength += body.length) > maxMessage) return this.#fail(`the server sent a message of over ${maxMessage} bytes`);
    if (first < 0x80) return;
    const { buffer } = concat(this.#fragments.splice(0));
    this.#fragmentsLength = 0;
    this.onmessage?.({ data: this.#isText ? Buffer.from(buffer).toString() : buffer });
  }
}
