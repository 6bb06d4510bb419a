// The library for servers behind the balancer (docs/reference/library.md). Every name here is a promise to
// users, and nothing here may load the FFI.

export { loadServer, type ServerOptions, type ServerSetup } from './library/server.js';
export { NonceFile } from './library/nonce-file.js';
export { CidGenerator, decodeCid, encodeCid, NoncesExhaustedError } from './quic/cid/index.js';
export type { CidConfig, CidEncoding, CidFormat, DecodedCid, UnroutableCid } from './quic/cid/index.js';
export { type Header, type LongHeader, parseHeader, type ShortHeader } from './quic/header.js';
export { type Endpoint, formatProxyHeader, parseProxyHeader, type ProxyHeader } from './quic/proxy-header.js';
export { type TokenFault, type TokenOptions, type TokenResult, Tokens } from './quic/token/index.js';
