export const NONCE_LENGTH = 12;
export const TAG_LENGTH = 16;
/** Leaves room for data that servers add to their own tokens. */
export const MAX_TOKEN_LENGTH = 512;
const MAX_AAD_LENGTH = 80;

/** Reusable room for one token as an AES-GCM message, which is encrypted and decrypted in place. */
export class TokenMessage {
  /** 16 or 32 octets. */
  key: Buffer = Buffer.alloc(0);
  readonly nonce = Buffer.alloc(NONCE_LENGTH);
  readonly aad = Buffer.alloc(MAX_AAD_LENGTH);
  aadLength = 0;
  /** A prefix that GCM leaves alone, the body, then the tag. */
  readonly octets = Buffer.alloc(MAX_TOKEN_LENGTH);
  bodyStart = 0;
  bodyEnd = 0;

  get length(): number {
    return this.bodyEnd + TAG_LENGTH;
  }
}
