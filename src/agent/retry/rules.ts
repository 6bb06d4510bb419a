import type { Retry, Server, Service } from '../../config/model.js';
import { sha1 } from '../../kernel/openssl.js';
import { CONFIG_ID_BITS } from '../../quic/cid/config.js';
import { MAX_CID_LENGTH } from '../../quic/header.js';
import type { Span } from '../../quic/octets.js';
import { RetryCids, type CidSource } from '../../quic/retry-cids.js';
import type { TokenConfig } from '../../quic/token/config.js';
import { layoutFor } from '../../quic/token/formats.js';
import { writeRandom, type TokenLayout } from '../../quic/token/layout.js';

/** How one service's Initials are answered. */
export class Rules {
  /** Makes the tokens of our Retries. */
  readonly layout: TokenLayout;
  readonly lifetimeSeconds: number;
  /** See token-swap.ts. */
  readonly swapsTokens: boolean;
  private readonly token: TokenConfig;
  private readonly unroutable: CidSource;
  private readonly cidSources = new Map<Server, CidSource>();
  /** By host key; servers without one of their own share the service's. */
  private readonly serverLayouts = new Map<Buffer | undefined, TokenLayout>();

  constructor(
    private readonly service: Service,
    { token, swapsTokens = false }: Retry,
    private readonly secret: Buffer,
  ) {
    this.token = token;
    this.swapsTokens = swapsTokens;
    this.layout = layoutFor(swapsTokens ? { ...token, hostKeys: [secret] } : token, secret, sha1);
    this.lifetimeSeconds = token.lifetimeSeconds;
    this.unroutable = unroutableCids(service);
  }

  /** What can tell whether this token proves the client's address. Undefined if nothing here can. */
  readerOf(token: Span, dcid: Span, server: Server | undefined): TokenLayout | undefined {
    const { layout } = this;
    // There only servers can read NEW_TOKEN tokens.
    if (this.token.format === 'no-shared-state') return layout.typeOf(token) === 'retry' ? layout : undefined;
    if (!this.swapsTokens || layout.isOwnRetryToken(token, dcid)) return layout;
    // Behind `nat`, a server's tokens are bound to our address, so any client could show one.
    return server && this.service.forward !== 'nat' ? this.layoutOf(server) : undefined;
  }

  /** The tokens that one server reads and makes. */
  layoutOf({ hostKey }: Server): TokenLayout {
    let layout = this.serverLayouts.get(hostKey);
    if (layout === undefined) {
      const token = hostKey ? { ...this.token, hostKeys: [hostKey] } : this.token;
      this.serverLayouts.set(hostKey, (layout = layoutFor(token, this.secret, sha1)));
    }
    return layout;
  }

  /** Where the SCID of a Retry comes from, when the connection is to go to `server`. */
  cidsFor(server: Server | undefined): CidSource {
    if (server === undefined) return this.unroutable;
    let source = this.cidSources.get(server);
    if (source === undefined)
      this.cidSources.set(server, (source = this.routableCids(server) ?? this.unroutable));
    return source;
  }

  /** From the first config in which the server has an ID, which is also the library's choice. */
  private routableCids(server: Server): CidSource | undefined {
    for (const config of this.service.cidConfigs) {
      const ids = server.sids.filter(({ configId }) => configId === config.id);
      if (ids.length > 0) return inTurn(ids.map(({ sid }) => new RetryCids(config, sid)));
    }
    return undefined;
  }
}

/** A server's IDs may each name one of its workers, and the first must not get every connection. */
function inTurn(sources: readonly CidSource[]): CidSource {
  if (sources.length === 1) return sources[0];
  let turn = -1;
  return { writeNext: (target) => sources[(turn = (turn + 1) % sources.length)].writeNext(target) };
}

/** Random CIDs that name no server, so that the flow tables and the hash choose one. */
function unroutableCids({ cidFormat, cidConfigs, learnCids }: Service): CidSource {
  const length = learnCids?.cidLength ?? MAX_CID_LENGTH;
  const idBits = cidConfigs.length > 0 ? (0xff00 >> CONFIG_ID_BITS[cidFormat]) & 0xff : 0;
  // mvfst has no version 0; the other formats reserve the id of all ones.
  const reservedId = cidFormat === 'mvfst' ? 0 : idBits;
  return {
    writeNext(target) {
      writeRandom(target, 0, length);
      target[0] = (target[0] & ~idBits) | reservedId;
      return length;
    },
  };
}
