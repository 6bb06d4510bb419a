// The cryptography that the balancer runs for each packet, by the EVP interface of the OpenSSL in Node itself.
// node:crypto calls the same functions, but makes and frees a context for each message, which costs several times
// more than the message. Here OpenSSL allocates a context once for each object, and it is never freed: so make the
// objects when a module loads, and keep them.

import { OperatorError } from '../errors.js';
import { addressOf, ffi, lazy, type Pointer } from './ffi.js';

/** An AES-GCM message, which is encrypted and decrypted in place. */
export interface GcmMessage {
  /** 16 or 32 octets. */
  readonly key: Buffer;
  /** 12 octets. */
  readonly nonce: Buffer;
  /** The associated data are its first `aadLength` octets. */
  readonly aad: Buffer;
  readonly aadLength: number;
  /** Holds the body and, straight after it, the tag. */
  readonly octets: Buffer;
  readonly bodyStart: number;
  readonly bodyEnd: number;
}

const EVP_CTRL_AEAD_GET_TAG = 0x10;
const EVP_CTRL_AEAD_SET_TAG = 0x11;
const [DECRYPT, ENCRYPT] = [0, 1];
const [AES_BLOCK_LENGTH, NONCE_LENGTH, TAG_LENGTH, SHA1_LENGTH, SHA256_LENGTH] = [16, 12, 16, 20, 32];

/** OpenSSL's functions return 1 or a pointer on success, and 0 or null on failure. */
type Call<Result> = (...args: (Pointer | Buffer | string | number | null)[]) => Result;

const openssl = lazy(() => {
  if (parseInt(process.versions.openssl) < 3) {
    throw new OperatorError(
      `This needs OpenSSL 3 or later, and this Node was built with OpenSSL ${process.versions.openssl}.`,
      "Use the quiclb-xdp package, which carries its own Node, or the Node project's own build.",
    );
  }
  const node = ffi().load(null);
  const call = (prototype: string): Call<number> => node.func(prototype);
  const make = (prototype: string): Call<Pointer | null> => node.func(prototype);
  return {
    fetchCipher: make('void *EVP_CIPHER_fetch(void *, const char *, const char *)'),
    newCipher: make('void *EVP_CIPHER_CTX_new()'),
    cipherInit: call('int EVP_CipherInit_ex2(void *, void *, void *, void *, int, void *)'),
    cipherUpdate: call('int EVP_CipherUpdate(void *, void *, void *, void *, int)'),
    cipherFinal: call('int EVP_CipherFinal_ex(void *, void *, void *)'),
    cipherControl: call('int EVP_CIPHER_CTX_ctrl(void *, int, int, void *)'),
    fetchDigest: make('void *EVP_MD_fetch(void *, const char *, const char *)'),
    digest: call('int EVP_Digest(void *, size_t, void *, void *, void *, void *)'),
    fetchMac: make('void *EVP_MAC_fetch(void *, const char *, const char *)'),
    newMac: make('void *EVP_MAC_CTX_new(void *)'),
    macSet: call('int EVP_MAC_CTX_set_params(void *, void *)'),
    macInit: call('int EVP_MAC_init(void *, void *, size_t, void *)'),
    macUpdate: call('int EVP_MAC_update(void *, void *, size_t)'),
    macFinal: call('int EVP_MAC_final(void *, void *, void *, size_t)'),
    newParams: make('void *OSSL_PARAM_BLD_new()'),
    addParam: call('int OSSL_PARAM_BLD_push_utf8_string(void *, void *, void *, size_t)'),
    addSize: call('int OSSL_PARAM_BLD_push_size_t(void *, void *, size_t)'),
    buildParams: make('void *OSSL_PARAM_BLD_to_param(void *)'),
  };
});

/** Room for a result, and for its length, which we know already. An address costs less to pass than a Buffer. */
const scratch = lazy(() => {
  const result = Buffer.from(new ArrayBuffer(SHA256_LENGTH + 8));
  return { result, output: addressOf(result), written: addressOf(result) + BigInt(SHA256_LENGTH) };
});

/** The key that a context holds. Setting a key up costs as much as a short message, so it is done only on a change. */
class HeldKey {
  private octets = Buffer.alloc(0);

  /** Null, which tells OpenSSL to keep its key, if this is the same. The time taken does not reveal either key. */
  change(key: Buffer): Buffer | null {
    let difference = key.length ^ this.octets.length;
    if (difference) this.octets = Buffer.alloc(key.length);
    for (let i = 0; i < key.length; i++) {
      difference |= key[i] ^ this.octets[i];
      this.octets[i] = key[i];
    }
    return difference ? key : null;
  }
}

class CipherContext {
  readonly pointer: Pointer;
  readonly key = new HeldKey();

  constructor(name: string) {
    const evp = openssl();
    const cipher = check(evp.fetchCipher(null, name, null), `find ${name}`);
    this.pointer = check(evp.newCipher(), `set up ${name}`);
    check(evp.cipherInit(this.pointer, cipher, null, null, ENCRYPT, null), `set up ${name}`);
  }
}

/** Takes any key, and is fastest while that stays the same. */
export class AesGcm {
  private readonly aes128 = lazy(() => new CipherContext('AES-128-GCM'));
  private readonly aes256 = lazy(() => new CipherContext('AES-256-GCM'));

  /** Encrypts the body and writes the tag. */
  seal(message: GcmMessage): void {
    this.run(message, ENCRYPT);
  }

  /** Decrypts the body. If the tag is wrong, this returns false and the body is garbage. */
  open(message: GcmMessage): boolean {
    return this.run(message, DECRYPT);
  }

  private run(message: GcmMessage, direction: number): boolean {
    const { key, nonce, aad, aadLength, octets, bodyStart, bodyEnd } = message;
    checkLengths((key.length === 16 || key.length === 32) && nonce.length === NONCE_LENGTH);
    checkLengths(0 <= aadLength && aadLength <= aad.length);
    checkLengths(0 <= bodyStart && bodyStart <= bodyEnd && bodyEnd + TAG_LENGTH <= octets.length);
    const [evp, { output, written }] = [openssl(), scratch()];
    const { pointer: context, key: held } = key.length === 16 ? this.aes128() : this.aes256();
    const start = addressOf(octets);
    const body = start + BigInt(bodyStart);
    const tag = start + BigInt(bodyEnd);

    check(evp.cipherInit(context, null, held.change(key), nonce, direction, null), 'start AES-GCM');
    if (aadLength > 0) check(evp.cipherUpdate(context, null, written, aad, aadLength), 'run AES-GCM');
    if (bodyEnd > bodyStart)
      check(evp.cipherUpdate(context, body, written, body, bodyEnd - bodyStart), 'run AES-GCM');
    if (direction === DECRYPT) {
      check(evp.cipherControl(context, EVP_CTRL_AEAD_SET_TAG, TAG_LENGTH, tag), 'take a tag');
      return evp.cipherFinal(context, output, written) === 1;
    }
    check(evp.cipherFinal(context, output, written), 'end AES-GCM');
    check(evp.cipherControl(context, EVP_CTRL_AEAD_GET_TAG, TAG_LENGTH, tag), 'make a tag');
    return true;
  }
}

/** OpenSSL's builder of parameters points at these strings, and does not copy them. */
const [DIGEST_PARAMETER, SHA256] = [Buffer.from('digest\0'), Buffer.from('SHA256\0')];

/** Takes any key, and is fastest while that stays the same. */
export class HmacSha256 {
  private readonly key = new HeldKey();
  private readonly context = lazy(() => {
    const evp = openssl();
    const pointer = check(evp.newMac(check(evp.fetchMac(null, 'HMAC', null), 'find HMAC')), 'set up HMAC');
    const builder = check(evp.newParams(), 'set up HMAC');
    check(evp.addParam(builder, DIGEST_PARAMETER, SHA256, 0), 'set up HMAC');
    check(evp.macSet(pointer, check(evp.buildParams(builder), 'set up HMAC')), 'find SHA-256');
    return pointer;
  });

  /** Fills `target` with the start of the HMAC, and returns it. */
  sign(key: Buffer, message: Buffer, target: Buffer = Buffer.alloc(SHA256_LENGTH)): Buffer {
    checkLengths(key.length > 0 && target.length <= SHA256_LENGTH);
    const [evp, { result, output, written }] = [openssl(), scratch()];
    const context = this.context();
    check(evp.macInit(context, this.key.change(key), key.length, null), 'start HMAC');
    check(evp.macUpdate(context, message, message.length), 'run HMAC');
    check(evp.macFinal(context, output, written, SHA256_LENGTH), 'end HMAC');
    for (let i = 0; i < target.length; i++) target[i] = result[i];
    return target;
  }
}

const SIZE_PARAMETER = Buffer.from('size\0');
const SIPHASH_LENGTH = 8;

const sipContext = lazy(() => {
  const evp = openssl();
  const pointer = check(
    evp.newMac(check(evp.fetchMac(null, 'SIPHASH', null), 'find SipHash')),
    'set up SipHash',
  );
  const builder = check(evp.newParams(), 'set up SipHash');
  check(evp.addSize(builder, SIZE_PARAMETER, SIPHASH_LENGTH), 'set up SipHash');
  check(evp.macSet(pointer, check(evp.buildParams(builder), 'set up SipHash')), 'set up SipHash');
  return pointer;
});

/** SipHash-2-4, with a result of 64 bits. */
export function sipHash(key: Buffer, message: Buffer): Buffer {
  checkLengths(key.length === 16);
  const [evp, context, tag] = [openssl(), sipContext(), Buffer.alloc(SIPHASH_LENGTH)];
  check(evp.macInit(context, key, key.length, null), 'start SipHash');
  check(evp.macUpdate(context, message, message.length), 'run SipHash');
  check(evp.macFinal(context, tag, scratch().written, tag.length), 'end SipHash');
  return tag;
}

const ecb = lazy(() => new CipherContext('AES-128-ECB'));

/** AES-128 on one block, in place. */
export function encryptBlock(key: Buffer, block: Buffer): void {
  checkLengths(key.length === 16 && block.length === AES_BLOCK_LENGTH);
  const [evp, context] = [openssl(), ecb()];
  check(evp.cipherInit(context.pointer, null, context.key.change(key), null, ENCRYPT, null), 'start AES');
  check(evp.cipherUpdate(context.pointer, block, scratch().written, block, block.length), 'run AES');
}

const sha1Digest = lazy(() => check(openssl().fetchDigest(null, 'SHA1', null), 'find SHA-1'));

/** Hashes the first `length` octets of the message into `target`. */
export function sha1(message: Buffer, length: number, target: Buffer): void {
  checkLengths(0 <= length && length <= message.length && target.length === SHA1_LENGTH);
  check(openssl().digest(message, length, target, null, sha1Digest(), null), 'run SHA-1');
}

/** OpenSSL would read or write outside a buffer that is too short. */
function checkLengths(fit: boolean): void {
  if (!fit) throw new RangeError('a buffer for OpenSSL has the wrong length');
}

function check<Result>(result: Result | null, action: string): Result {
  if (!result) throw new Error(`OpenSSL could not ${action}`);
  return result;
}
