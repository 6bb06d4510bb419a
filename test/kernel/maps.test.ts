// A map that nobody has described would start empty in each new program, and so lose its state at a reload.
import assert from 'node:assert/strict';
import { MAPS } from '../../src/balancer/install/maps.js';
import { provideMaps } from '../../src/balancer/install/state.js';
import { openObject } from '../../src/loader/objects.js';

describe("the description of the balancer's maps", () => {
  let object;
  beforeEach(() => (object = openObject('balancer')));
  afterEach(() => object.close());

  it('names every map of the object, and no other', () => {
    assert.deepEqual(Object.keys(MAPS).sort(), object.mapNames().sort());
  });

  it('refuses an object with a map that it does not name', () => {
    object.mapNames = () => ['runtime', 'forgotten'];
    assert.throws(
      () => provideMaps(object, { services: [], config: { services: [] }, manifest: {} }),
      /does not describe the map forgotten/,
    );
  });
});
