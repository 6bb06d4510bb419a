/** A failure that the operator can act on. The message gives the cause; `remedy` says what to do. */
export class OperatorError extends Error {
  readonly exitCode: 1 | 2 = 1;

  constructor(
    cause: string,
    readonly remedy?: string,
  ) {
    super(cause);
  }
}

/** Bad usage or bad configuration: nothing was changed. */
export class UsageError extends OperatorError {
  override readonly exitCode = 2;
}
