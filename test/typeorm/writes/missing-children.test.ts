// TypeORM sends an UPDATE for each child that a list names, and ignores one that is not stored.
import { describe, expect, it } from '@jest/globals';
import { actor, Rbac, type DecisionEvent } from 'nestjs-grant';
import {
  Column,
  Entity,
  JoinColumn,
  ManyToOne,
  OneToMany,
  OneToOne,
  PrimaryColumn,
  type EntityManager,
  type Relation,
} from 'typeorm';
import { captureWarnings } from '../../support/rules.js';
import { useApp } from './support.js';

captureWarnings();

@Entity()
@Rbac({ roles: { authenticated: { actions: ['*'] } } })
class Album {
  @PrimaryColumn() id: number;
  @Column({ default: '' }) title: string;
  @Column({ default: 1 }) ownerId: number;
  @OneToMany(() => Photo, (photo) => photo.album) photos: Photo[];
  @OneToOne(() => Photo, (photo) => photo.coverOf) cover: Relation<Photo>;
}

@Entity()
@Rbac<Photo>({
  roles: {
    admin: { actions: ['*'] },
    author: { actions: ['*'], scope: { authorId: actor('id') } },
    curator: { actions: ['*'], scope: { album: { ownerId: actor('id') } } },
    moderator: { actions: ['read', 'delete'] },
  },
})
class Photo {
  @PrimaryColumn() id: number;
  @Column() authorId: number;
  @ManyToOne(() => Album, (album) => album.photos) album: Relation<Album>;
  @OneToOne(() => Album, (album) => album.cover) @JoinColumn() coverOf: Relation<Album>;
}

async function seed(manager: EntityManager) {
  await manager.insert(Album, [{ id: 1 }, { id: 2, ownerId: 2 }]);
  await manager.insert(
    Photo,
    [1, 2].map((id) => ({ id, authorId: id, album: { id } })),
  );
}

const createActor = (role: string) => ({ id: 1, roles: [role] });

describe('enforced', () => {
  const app = useApp([Album, Photo], (): Promise<void> => seed(app.dataSource.manager));
  const saveAlbum = (values: object) => () =>
    app.repo(Album).save({ id: 1, title: 'new', ...values });

  describe.each(['admin', 'author', 'curator', 'moderator'])('for the %s', (role) => {
    it.each([{ photos: [{ id: 1 }, { id: 7 }] }, { cover: { id: 7 } }])(
      'saves a parent with the missing child in %j',
      async (values) => {
        await app.as(createActor(role), saveAlbum(values));
        const album = await app.stored(Album, { id: 1 }, { photos: true, cover: true });
        expect(album).toMatchObject({ title: 'new', photos: [{ id: 1 }], cover: null });
      },
    );

    it('saves a parent whose loaded child was just deleted', async () => {
      await app.as(createActor(role), async () => {
        const [album] = await app
          .repo(Album)
          .find({ where: { id: 1 }, relations: { photos: true } });
        await app.repo(Photo).delete(1);
        await app.repo(Album).save(Object.assign(album, { title: 'new' }));
      });
      const album = await app.stored(Album, { id: 1 }, { photos: true });
      expect(album).toMatchObject({ title: 'new', photos: [] });
    });
  });

  it.each(['author', 'curator', 'moderator'])(
    'refuses the %s a stored child of another',
    async (role) => {
      await app.refused(
        createActor(role),
        saveAlbum({ photos: [{ id: 1 }, { id: 7 }, { id: 2 }] }),
      );
    },
  );
});

describe('in report mode', () => {
  const events: DecisionEvent[] = [];
  const app = useApp([Album, Photo], (): Promise<void> => seed(app.dataSource.manager), {
    mode: 'report',
    onDecision: (event) => void events.push(event),
  });

  it.each([
    [7, []],
    [2, ['deny']],
  ])('reports the child %i as %j', async (id, expected) => {
    events.length = 0;
    await app.as(createActor('moderator'), () =>
      app.repo(Album).save({ id: 1, photos: [{ id: 1 }, { id }] }),
    );
    expect(events.map(({ decision }) => decision)).toEqual(expected);
  });
});
