// The numbers of TLS 1.3 that writing and reading a handshake share (RFC 8446, section 4).

export const CLIENT_HELLO = 1;
/** A message's type and length. */
export const MESSAGE_HEADER = 4;

export const EXTENSION = {
  serverName: 0,
  supportedGroups: 10,
  signatureAlgorithms: 13,
  alpn: 16,
  supportedVersions: 43,
  pskModes: 45,
  keyShare: 51,
  transportParameters: 57,
};
