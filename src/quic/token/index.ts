import { randomBytes } from 'node:crypto';
import ipaddr from 'ipaddr.js';
import { MAX_CID_LENGTH, MIN_ODCID_LENGTH } from '../header.js';
import { Span } from '../octets.js';
import type { TokenConfig } from './config.js';
import { layoutFor } from './formats.js';
import {
  Claims,
  isOdcidLength,
  openToken,
  type TokenFault,
  type TokenLayout,
  type TokenType,
} from './layout.js';
import { TokenMessage } from './message.js';
import { readClearOdcid } from './no-shared-state.js';
import { gcm, sha1 } from './node-crypto.js';

export { TOKEN_FORMATS, type TokenConfig, type TokenFormat, type TokenKey } from './config.js';
export type { TokenFault, TokenType } from './layout.js';

/** A service's `retry.token` fits, as does just a format with its keys. */
export type TokenOptions = Pick<TokenConfig, 'format'> & Partial<TokenConfig>;

/** The client as the balancer saw it: behind `proxy_protocol`, the source in the PROXY header. */
export interface Client {
  readonly address: string;
  readonly port: number;
}

export type TokenResult =
  /** Send `odcid` as original_destination_connection_id, and `rscid` as retry_source_connection_id. */
  | { readonly valid: true; readonly type: 'retry'; readonly odcid: Buffer; readonly rscid: Buffer }
  | { readonly valid: true; readonly type: 'new-token' }
  /** Drop an Initial with a bad Retry token. Treat one with a bad NEW_TOKEN token as if it had none. */
  | { readonly valid: false; readonly type: TokenType; readonly fault: TokenFault };

const RETRY_LIFETIME_SECONDS = 5;
const NEW_TOKEN_LIFETIME_SECONDS = 600;

/** Address-validation tokens, as a server behind the Retry service reads and makes them. */
export class Tokens {
  // Fields that reach the keys are private to the language, so that logging the object shows none.
  readonly #config: TokenConfig;
  readonly #layout: TokenLayout;
  readonly #message = new TokenMessage();

  /** `clock` gives Unix time in milliseconds. */
  constructor(
    { format, keys = [], hostKeys = [], lifetimeSeconds = RETRY_LIFETIME_SECONDS }: TokenOptions,
    private readonly clock: () => number = Date.now,
  ) {
    this.#config = { format, keys, hostKeys, lifetimeSeconds };
    this.#layout = layoutFor(this.#config, randomBytes(32), sha1);
  }

  /**
   * Checks the token of an Initial that would start a connection; `dcid` is that packet's. With
   * `no-shared-state` a Retry token is taken on trust, since the balancer has checked it.
   */
  validate(token: Buffer, client: Client, dcid: Buffer): TokenResult {
    if (token.length === 0) return { valid: false, type: 'new-token', fault: 'malformed' };
    const span = new Span(token);
    const type = this.#layout.typeOf(span);
    // Whatever another server once gave this client must not get its Initial dropped.
    const refuse = (fault: TokenFault, authentic = false): TokenResult => ({
      valid: false,
      type: authentic || this.#layout.isOwnRetryToken(span, new Span(dcid)) ? type : 'new-token',
      fault,
    });
    if (dcid.length > MAX_CID_LENGTH) return refuse('malformed');

    if (this.#config.format === 'no-shared-state' && type === 'retry') {
      const odcid = readClearOdcid(token);
      return odcid ? validRetry(odcid, dcid) : refuse('malformed');
    }

    const claims = claimsOf(client, dcid);
    const unopened = openToken(this.#layout, this.#message, span, claims, gcm);
    if (unopened) return refuse(unopened);
    const fault = this.#layout.judge(this.#message, claims, this.clock() / 1000);
    if (fault) return refuse(fault, true);
    return claims.odcid.length > 0
      ? validRetry(claims.odcid.toBuffer(), dcid)
      : { valid: true, type: 'new-token' };
  }

  /** A token for a NEW_TOKEN frame, which spares the client at `address` its next Retry. */
  makeNewToken(address: string, lifetimeSeconds = NEW_TOKEN_LIFETIME_SECONDS): Buffer {
    return this.make('new-token', claimsOf({ address, port: 0 }, Buffer.alloc(0)), lifetimeSeconds);
  }

  /** A token for a Retry whose SCID is `rscid`, in answer to an Initial whose DCID was `odcid`. */
  makeRetryToken(client: Client, odcid: Buffer, rscid: Buffer): Buffer {
    if (!isOdcidLength(odcid.length) || rscid.length > MAX_CID_LENGTH) {
      throw new RangeError(
        `a connection ID has at most ${MAX_CID_LENGTH} octets, and an ODCID at least ${MIN_ODCID_LENGTH}`,
      );
    }
    const claims = claimsOf(client, rscid);
    claims.odcid.moveTo(odcid, 0, odcid.length);
    return this.make('retry', claims, this.#config.lifetimeSeconds);
  }

  private make(type: TokenType, claims: Claims, lifetimeSeconds: number): Buffer {
    const [layout, message] = [this.#layout, this.#message];
    layout.compose(message, type, claims, Math.floor(this.clock() / 1000 + lifetimeSeconds));
    gcm.seal(message);
    return Buffer.from(message.octets.subarray(0, message.length));
  }
}

function validRetry(odcid: Buffer, rscid: Buffer): TokenResult {
  return { valid: true, type: 'retry', odcid: Buffer.from(odcid), rscid: Buffer.from(rscid) };
}

function claimsOf(client: Client, rscid: Buffer): Claims {
  // A dual-stack socket reports an IPv4 client as ::ffff:a.b.c.d, which `process` undoes.
  const address = Buffer.from(ipaddr.process(client.address).toByteArray());
  const claims = new Claims();
  claims.address.moveTo(address, 0, address.length);
  claims.port = client.port;
  claims.rscid.moveTo(rscid, 0, rscid.length);
  return claims;
}
