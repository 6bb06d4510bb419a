export const CID_FORMATS = ['ietf', 'nginx-quic-lb', 'draft-07', 'mvfst', 'msquic'] as const;
export type CidFormat = (typeof CID_FORMATS)[number];

/** How a server ID is laid into the octets of a connection ID. */
export type CidEncoding =
  /** first octet ‖ sid ‖ nonce */
  | 'clear'
  /** first octet ‖ one AES-128 block of sid ‖ nonce */
  | 'single-pass'
  /** The Feistel network of the current QUIC-LB draft. */
  | 'four-pass'
  /** The Feistel network of drafts 11 to 13, which nginx-quic-lb uses. */
  | 'four-pass-draft11'
  /** The stream cipher of draft 07: first octet ‖ encrypted nonce ‖ encrypted sid */
  | 'three-pass'
  /** mvfst version 1: 16 bits of server ID, starting at bit 2 of the first octet. */
  | 'mvfst-v1';

export interface CidConfig {
  readonly format: CidFormat;
  /** The top bits of the first octet: the config id, or mvfst's version. Always 0 for msquic. */
  readonly id: number;
  readonly encoding: CidEncoding;
  readonly sidLength: number;
  readonly nonceLength: number;
  /** Octets that the server appends for its own use, such as Envoy's worker octet. */
  readonly extraLength: number;
  /** 16 octets, for the encrypted encodings. */
  readonly key?: Buffer;
}

/** How many top bits of the first octet choose the config. */
export const CONFIG_ID_BITS: Readonly<Record<CidFormat, number>> = {
  ietf: 3,
  'nginx-quic-lb': 2,
  'draft-07': 2,
  mvfst: 2,
  msquic: 0,
};

/** The least that the QUIC-LB draft allows. The older formats may have less, or no nonce at all. */
export const MIN_NONCE_LENGTH = 4;

/** The octets that routing reads: the first, the server ID and the nonce. A shorter CID is unroutable. */
export function routableLength({ sidLength, nonceLength }: CidConfig): number {
  return 1 + sidLength + nonceLength;
}
