export const TOKEN_FORMATS = ['shared-state', 'no-shared-state', 'nginx-quic-lb', 'nginx'] as const;
export type TokenFormat = (typeof TOKEN_FORMATS)[number];

export interface TokenKey {
  readonly seq: number;
  /** 16 octets. */
  readonly key: Buffer;
  /** 12 octets. */
  readonly iv: Buffer;
}

export interface TokenConfig {
  readonly format: TokenFormat;
  /**
   * The first key makes tokens; all of them open tokens. Empty for `nginx`, and may be empty for
   * `no-shared-state`, where the balancer then makes up a key of its own.
   */
  readonly keys: readonly TokenKey[];
  /** For `nginx`: the whole content of each `quic_host_key` file. The first makes tokens. */
  readonly hostKeys: readonly Buffer[];
  readonly lifetimeSeconds: number;
}
